"""Which N and which method: a model of a run, and the choice that follows from it."""
