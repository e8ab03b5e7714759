name: lensbench check
description: Time a change against its base on one machine, and fail if a benchmark became slower.

inputs:
  pytest:
    description: Files or folders of benchmarks, one a line. By default, those of [tool.lensbench].
  install:
    description: >-
      A command that installs one side into a fresh environment. By default, pip installs the
      project, what it declares for its tests, and pytest-benchmark.
  python:
    description: The Python of an environment that already has the project's dependencies.
  base:
    description: A branch, tag or commit. By default, it is found from the event.
  shard:
    description: One part of the cases, such as 2/4.
  args:
    description: More arguments for lensbench check, quoted as for a shell. Nothing is expanded.
  working-directory:
    description: The project's folder.
    default: .
  fail-on:
    description: >-
      The statuses that fail the job, or none. 1 is a regression or a wrong result, 2 is a check
      that could not be made, and 3 is one that was too noisy to tell.
    default: 1 2 3
  comment:
    description: Keep a comment on the pull request up to date. It needs write access to those.
    default: "false"
  label:
    description: Tells apart the comments of two uses in one job that differ only in their args.

outputs:
  status:
    description: The status of lensbench check, from 0 to 3, whether or not it fails the job.
    value: ${{ steps.check.outputs.status }}
  report:
    description: A folder with check.md and, if the check ran, check.json and the sides' logs.
    value: ${{ steps.check.outputs.report }}

# No expression is pasted into a script, where a name with a quote in it could become a command.
runs:
  using: composite
  steps:
    # This one is for lensbench alone. The job's own Python stays on the PATH, for the project.
    - id: python
      uses: actions/setup-python@v7
      with:
        python-version: "3.13"
        update-environment: false

    - name: Install lensbench
      shell: bash
      env:
        OWN_PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        "$OWN_PYTHON" -m venv --clear "$RUNNER_TEMP/lensbench"
        "$RUNNER_TEMP/lensbench/bin/pip" install --quiet "$GITHUB_ACTION_PATH"

    - name: Check
      id: check
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        LENSBENCH_INPUTS: ${{ toJSON(inputs) }}
        LENSBENCH_MATRIX: ${{ toJSON(matrix) }}
      run: |
        "$RUNNER_TEMP/lensbench/bin/python" "$GITHUB_ACTION_PATH/action.py" check

    # A step of its own, so that the project's code is not handed the token.
    - name: Conclude
      shell: bash
      env:
        LENSBENCH_INPUTS: ${{ toJSON(inputs) }}
        LENSBENCH_MATRIX: ${{ toJSON(matrix) }}
        LENSBENCH_STATUS: ${{ steps.check.outputs.status }}
        LENSBENCH_REPORT: ${{ steps.check.outputs.report }}
        GH_TOKEN: ${{ github.token }}
      run: |
        "$RUNNER_TEMP/lensbench/bin/python" "$GITHUB_ACTION_PATH/action.py" conclude
