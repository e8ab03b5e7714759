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
    - name: Refuse Windows
      shell: bash
      run: |
        if [ "$RUNNER_OS" = Windows ]; then
          echo "::error title=lensbench::lensbench needs Linux or macOS, so run this job on one of those."
          exit 1
        fi

    # This one is for lensbench alone. The job's own Python stays on the PATH, for the project.
    - id: python
      uses: actions/setup-python@v7
      with:
        python-version: "3.13"
        update-environment: false

    # That option also leaves LD_LIBRARY_PATH unset. Without it, this Python finds its own library
    # only in the usual tool cache, and not in a container. So each step below sets it for itself.
    - name: Install lensbench
      shell: bash
      env:
        OWN_PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        export LD_LIBRARY_PATH="${OWN_PYTHON%/*/*}/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
        own="$RUNNER_TEMP/lensbench"
        "$OWN_PYTHON" -m venv --clear "$own"
        # The dependency group "gate", read in a way that needs no recent pip.
        "$own/bin/python" -I -c '
        import sys, tomllib
        print(*tomllib.load(sys.stdin.buffer)["dependency-groups"]["gate"], sep="\n")
        ' < "$GITHUB_ACTION_PATH/pyproject.toml" > "$own/gate.txt"
        "$own/bin/pip" install --quiet --requirement "$own/gate.txt"
        "$own/bin/pip" install --quiet --no-deps "$GITHUB_ACTION_PATH"

    - name: Check
      id: check
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        LENSBENCH_INPUTS: ${{ toJSON(inputs) }}
        LENSBENCH_MATRIX: ${{ toJSON(matrix) }}
        OWN_PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        export LENSBENCH_JOB_LIBRARY_PATH="$LD_LIBRARY_PATH" # which the project's processes get
        export LD_LIBRARY_PATH="${OWN_PYTHON%/*/*}/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
        "$RUNNER_TEMP/lensbench/bin/python" "$GITHUB_ACTION_PATH/action.py" check

    # A step of its own, so that the token is not in the environment of the project's code. That is
    # no barrier: the code runs in the same job, and actions/checkout may have stored the token.
    - name: Conclude
      shell: bash
      env:
        LENSBENCH_INPUTS: ${{ toJSON(inputs) }}
        LENSBENCH_MATRIX: ${{ toJSON(matrix) }}
        LENSBENCH_STATUS: ${{ steps.check.outputs.status }}
        LENSBENCH_REPORT: ${{ steps.check.outputs.report }}
        GH_TOKEN: ${{ github.token }}
        GH_ENTERPRISE_TOKEN: ${{ github.token }}
        OWN_PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        export LD_LIBRARY_PATH="${OWN_PYTHON%/*/*}/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
        "$RUNNER_TEMP/lensbench/bin/python" "$GITHUB_ACTION_PATH/action.py" conclude
