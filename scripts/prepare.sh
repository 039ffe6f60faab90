# Sourced by scripts/run and scripts/test, which set $root to the checkout.
# `prepare EXTRAS` makes .venv and installs the project with those extras, unless that is done already.

venv="$root/.venv"

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "mdpnet needs Python 3.11 or newer. Install it, or name it in the PYTHON variable." >&2
    return 1
}

# pip's output shows the progress of its downloads. It goes to stderr, since stdout is for the command's data.
pip_install() {
    "$venv/bin/python" -m pip install --disable-pip-version-check "$@" >&2
}

# Keeps a torch that is there, since the right build depends on the machine.
provide_torch() {
    if "$venv/bin/python" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("torch"))'; then
        return
    fi
    cat >&2 <<TEXT
Installing torch 2.13.0. On Linux its default build comes with CUDA, a download of about 3 GB that mdpnet does not need.
To use another build, such as the small CPU one, press Ctrl-C, install it as PyTorch's own instructions say, with
  "$venv/bin/python" -m pip install ...
and run this command again.
TEXT
    # pip exits with 1 on Ctrl-C too, and that must stop the script.
    trap 'exit 130' INT
    if ! pip_install "torch==2.13.0"; then
        echo "torch 2.13.0 cannot be installed here, so pip will take any version that pyproject.toml allows." >&2
    fi
    trap - INT
}

prepare() {
    local extras="$1" stamp wanted python
    stamp="$venv/installed-${extras:-base}"
    # The path is part of the stamp, because an editable install does not survive a move.
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    echo "Installing mdpnet${extras:+ with the extras $extras} into $venv" >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python="$(find_python)"
        "$python" -m venv --clear "$venv" >&2
    fi
    case ",$extras," in
        *,rl,*) provide_torch ;;
    esac
    (cd "$root" && pip_install --editable ".${extras:+[$extras]}")
    echo "$wanted" >"$stamp"
}
