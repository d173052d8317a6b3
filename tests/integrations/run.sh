#!/usr/bin/env bash
# Run the examples in examples/integrations against pinned releases of other RL libraries.
#
#   bash tests/integrations/run.sh [all|main|rllib] [pytest options]
#
# PYTHON names the interpreter that creates the virtual environments.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

export OMP_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1
# pip compiles nothing below, so let Python cache the few modules that are imported.
unset PYTHONDONTWRITEBYTECODE
here=tests/integrations

case "${1:-all}" in
    main | rllib) groups=("$1") ;;
    all) groups=(main rllib) ;;
    *)
        echo "usage: $0 [all|main|rllib] [pytest options]" >&2
        exit 2
        ;;
esac
if (($#)); then shift; fi

status=0
for group in "${groups[@]}"; do
    venv=.venv-integrations-$group
    # The editable install links each source file, so it is repeated when their list changes.
    wanted=$(find harq_gym baselines agents benchmark -type f ! -name '*.pyc' | sort |
        cat - pyproject.toml "$here/requirements-torch.txt" "$here/requirements-$group.txt" | cksum)
    if [[ ! -f $venv/installed || $(<"$venv/installed") != "$wanted" ]]; then
        echo "Installing $venv"
        "${PYTHON:-python3}" -m venv "$venv"
        # Torch goes first, so that no other package picks a release of it.
        "$venv/bin/python" -m pip install --quiet --no-compile -r "$here/requirements-torch.txt"
        "$venv/bin/python" -m pip install --quiet --no-compile -r "$here/requirements-$group.txt" -e .
        echo "$wanted" >"$venv/installed"
    fi
    "$venv/bin/python" -m pytest "$here/test_$group.py" --confcutdir="$here" \
        --durations=0 --durations-min=1 "$@" || status=1
done
exit "$status"
