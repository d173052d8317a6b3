#!/usr/bin/env bash
# Install the last commit as users do, each way in a new environment outside the checkout.
#
#   bash tests/installs.sh [wheel] [sdist] [git] [bare] [oldest] [newest]
#
# PYTHON names the interpreter that creates the environments. NEWEST_PYTHON names the one for
# `newest`, and is otherwise the latest that is on PATH or that pyenv has.
set -euo pipefail
repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=1
unset PYTHONPATH

clone=$scratch/clone
git clone --quiet "$repository" "$clone"

new_environment() {
    rm -rf "$scratch/venv"
    "${1:-${PYTHON:-python3}}" -m venv "$scratch/venv"
    # shellcheck disable=SC1091
    source "$scratch/venv/bin/activate"
}

new_environment
pip install build
python -m build --outdir "$scratch/dist" "$clone" >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
deactivate
wheel=$(echo "$scratch"/dist/*.whl)

# Users' projects have folders of these names, which must never be imported.
mkdir -p "$scratch"/project/{agents,baselines,benchmark}
for name in agents baselines benchmark; do
    echo "raise SystemExit('the project\'s own $name was imported')" >"$scratch/project/$name/__init__.py"
done
cd "$scratch/project"

main_job() {
    pip install -c "$clone/constraints.txt" "$1"
    python -m harq_gym.benchmark.cli compare --effort 0.05 --quiet --out "$2"
    harq-gym benchmark --seeds 1 --quiet --out "$2/quick"
    python - "$2/compare.json" <<'PYTHON'
import json, sys

rows = {row["name"]: row["simulated"] for row in json.load(open(sys.argv[1]))["rows"]}
learned, paper = (rows[name]["feasible_throughput"] for name in ("Learned policy", "Paper's protocol"))
assert learned >= 0.99 * paper, (learned, paper)
PYTHON
}

bare() {
    pip install "$wheel"
    harq-gym compare --algo tabular --effort 0.05 --quiet --out bare
    status=0
    harq-gym compare 2>error.txt || status=$?
    test "$status" = 2
    grep -F '.[train]' error.txt
    status=0
    harq-gym export "$clone/tests/data/v1/ppo" --out bare.onnx 2>error.txt || status=$?
    test "$status" = 2
    grep -F '.[onnx]' error.txt
}

oldest() {
    # Every lower bound of pyproject.toml, except that of torch, whose old builds are huge.
    python - "$clone/pyproject.toml" >oldest.txt <<'PYTHON'
import sys, tomllib

project = tomllib.load(open(sys.argv[1], "rb"))["project"]
extras = [project["optional-dependencies"][name] for name in ("train", "onnx", "tensorboard", "dask", "pettingzoo")]
for requirement in sum(extras, project["dependencies"]):
    if not requirement.startswith(("torch", "harq-gym")):
        print(requirement.replace(">=", "=="))
PYTHON
    grep '^torch==' "$clone/constraints.txt" >>oldest.txt
    pip install -c oldest.txt "${wheel}[train,onnx,tensorboard,dask,pettingzoo]" hypothesis pytest pytest-xdist \
        "sb3-contrib==$(sed -n 's/^stable-baselines3==//p' oldest.txt).*"
    pytest -q -n 2 --dist loadfile -m "not slow" "$clone/tests"
}

newest_python() {
    local candidate
    for candidate in $(compgen -c python3. | grep -E '^python3\.[0-9]+$') \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        "$candidate" -c 'import sys; print(sys.hexversion, sys.executable)' 2>/dev/null || true
    done | sort -n | tail -1 | cut -d' ' -f2-
}

# Numba's builds for a new Python come late, so the downlink is what would fail. It needs no torch.
newest() {
    python --version
    pip install "$wheel" hypothesis pytest
    harq-gym compare --algo tabular --effort 0.05 --quiet --out newest
    pytest -q "$clone/tests/envs/test_recorded_runs.py" "$clone/tests/envs/downlink/test_downlink_replay.py"
}

(($#)) || set -- wheel sdist git bare oldest newest
for way in "$@"; do
    echo "== $way"
    if [[ $way == newest ]]; then
        new_environment "${NEWEST_PYTHON:-$(newest_python)}"
    else
        new_environment
    fi
    case $way in
        wheel) main_job "${wheel}[train]" wheel ;;
        sdist) main_job "$(echo "$scratch"/dist/*.tar.gz)[train]" sdist ;;
        git) main_job "harq-gym[train] @ git+file://localhost$clone" git ;;
        bare | oldest | newest) "$way" ;;
        *) echo "usage: $0 [wheel] [sdist] [git] [bare] [oldest] [newest]" >&2; exit 2 ;;
    esac
    deactivate
done
echo "Every install works."
