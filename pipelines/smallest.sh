#!/bin/sh
# Build a store from the N smallest of the paper's 346 proteins, and cross-validate it.
#
#   git clone https://github.com/fenghon1/MDG_bfactor
#   pipelines/smallest.sh MDG_bfactor 100 --workers 2
#
# whl-dask must be on PATH. Options after N go to both `build` and `cv`. The list of ids and the
# store are written to ./whl-smallest-N; a second run reuses the spectra.
set -eu

fail() {
    echo "$1" >&2
    exit 2
}

[ $# -ge 2 ] || fail "Usage: $0 MDG_BFACTOR_CLONE N [--workers W | --scheduler ADDRESS] [--json]"
structures=$1/datasets/365
list=$1/datasets/list-blind-prediction.txt
count=$2
[ -f "$list" ] || fail "$1 is not a clone of MDG_bfactor: $list is missing"
shift 2
case $count in
    '' | *[!0-9]*) fail "N must be a whole number, not '$count'" ;;
esac
[ "$count" -ge 10 ] || fail "N must be at least 10, one protein for each fold"
command -v whl-dask >/dev/null || fail "whl-dask is not on PATH: activate its virtual environment"

# One line per protein: its number of C-alpha records, its place in the list, its id.
# Calcium ions are named CA too, but their residue name is also CA.
sizes=$(
    place=0
    for id in $(tr -d '\r' <"$list"); do
        file=$structures/${id}_CA_A2.pdb
        [ -f "$file" ] || fail "$file is missing"
        place=$((place + 1))
        echo "$(LC_ALL=C grep -acE '^(ATOM  |HETATM).{6} CA .[A-Z0-9]{3}' "$file") $place $id"
    done
)

out=whl-smallest-$count
mkdir -p "$out"
# Back into the list's order after choosing, because the folds depend on the order.
echo "$sizes" | sort -k1,1n -k2,2n | head -n "$count" | sort -k2,2n | cut -d ' ' -f 3 >"$out/ids.txt"

whl-dask build "$structures" --ids "$out/ids.txt" --store "$out/store" "$@"
whl-dask cv "$out/store" "$@"
