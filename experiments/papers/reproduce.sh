#!/usr/bin/env bash
# The papers' experiments at the sizes that docs/reproduction.md reports, for two cores.
#   experiments/papers/reproduce.sh OUT_DIR [STUDY...]
# The study files hold the full protocols: leave out the --set flags to run those.
set -euo pipefail
here=$(dirname "$0")
out=$1
shift
wanted=" $* "

study() {
    local name=$1
    shift
    if [[ $wanted == "  " || $wanted == *" $name "* ]]; then
        jecga study "$here/${name%.*}.toml" --out "$out/$name" "$@"
    fi
}

few=(--set sizing.bisections=2 --set sizing.upper=4096 --set sizing.generations=100)

study chen2010-cec2005
study chen2010-dispatch
study chen2010-discretizers
study su-yu-exploration --set seeds=100
study su-yu-cec2005-short --set seeds=15
study fossati-bins "${few[@]}" --set 'dims=[8, 16, 32]'
study fossati-tournaments "${few[@]}" --set 'dims=[8, 16]' \
    --set 'algorithms=[{"name": "simple", "tournament_size": [2, 4, 8, 16]}]'
study lanzi-rdp "${few[@]}" --set 'dims=[8, 16, 32]' --set algorithms=mixture
study lanzi-rdp.variants "${few[@]}" --set 'dims=[8, 16]' --set 'algorithms=[
    {"name": "mixture", "linkage": false},
    {"name": "mixture", "selection_clustering": "leader"},
    {"name": "mixture", "fitting_clustering": "kmeans", "fitting_clusters": 1}]'
study lanzi-sphere "${few[@]}" --set sizing.upper=256 --set sizing.generations=1000 \
    --set 'dims=[4, 8, 16]' --set 'algorithms=["mixture", {"name": "mixture", "linkage": false}]'
