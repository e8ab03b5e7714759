"""What is computed from a run: fitted orders, figures, the report and the paper's claims."""
