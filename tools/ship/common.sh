# Shared by the scripts of `make ship`. Each works in an empty folder outside the checkout, since
# in the root the source folder would hide the package that is being tried.
set -eu
root=$PWD
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
cd "$place"
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

test_packages="pytest pytest-xdist scipy matplotlib distributed pandas psutil scikit-learn scikit-image statsmodels"

debian_install() {
    dpkg -s "$@" >/dev/null 2>&1 && return
    as_root=
    [ "$(id -u)" = 0 ] || as_root=sudo
    echo "Installing with apt-get: $*"
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

# conda_install FOLDER ARGUMENT...: packages of conda-forge.
conda_install() {
    if ! command -v micromamba >/dev/null; then
        echo "$0 needs micromamba, which is not on the path. See https://mamba.readthedocs.io" >&2
        exit 1
    fi
    MAMBA_ROOT_PREFIX=$place/mamba micromamba create --yes --quiet \
        --override-channels --channel conda-forge --prefix "$@"
}

# run_tests LABEL PYTHON PATH...: says what is being tried, and runs these paths of tests/.
run_tests() {
    label=$1 interpreter=$2
    shift 2
    "$interpreter" - "$label" <<'END'
import platform, sys, numpy, scipy, nsbfgs
print(f"== {sys.argv[1]}: nsbfgs {nsbfgs.__version__}, {platform.machine()}, "
      f"Python {platform.python_version()}, NumPy {numpy.__version__}, SciPy {scipy.__version__}")
END
    for path; do set -- "$@" "$root/tests/$path" && shift; done
    # SciPy's own tests differ from release to release.
    "$interpreter" -m pytest -p no:cacheprovider --numprocesses auto --dist worksteal \
        -k "not scipys_own_tests" "$@" >tests.log || { cat tests.log; return 1; }
    tail -n 1 tests.log
}
