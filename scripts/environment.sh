# Sourced by the other scripts. `use_python EXTRAS [PACKAGE...]` sets $python to an interpreter
# that has ROS 2 and this checkout: a sourced ROS 2's, or else that of .venv, set up from PyPI.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# `use_venv EXTRAS [PACKAGE...]` takes .venv, or the folder $venv_name made by $base_python.
use_venv() {
  local name=${venv_name:-.venv} extras=$1
  local venv=$root/$name
  shift
  # The ROS wheels mark the environment once they have set the library path for their own prefix.
  unset _ROS_WHEELS_BOOTSTRAP_COMPLETE
  python=$venv/bin/python
  local done_mark
  local lists=("$root/setup.py" "$root"/{.ci,test,benchmarks}/*.txt "$root"/sfr_ros/*/*/*.[ch])
  done_mark=$venv/installed-$( (cat "${lists[@]}"; echo "$root $extras $*") | cksum | cut -d' ' -f1)
  [ -e "$done_mark" ] && return
  echo "Installing sfr_ros[$extras] into $name. This happens once." >&2
  if ! "$python" -m pip --version >/dev/null 2>&1 && ! "${base_python:-python3}" -m venv "$venv" >&2; then
    echo "Cannot make $name. Install python3-venv, for Python 3.10 to 3.13." >&2
    exit 1
  fi
  if ! "$python" -m pip install --use-pep517 -e "$root[$extras]" "$@" >"$venv/pip.log" 2>&1; then
    tail -n 15 "$venv/pip.log" >&2
    echo "pip failed. The ROS wheels need x86-64 Linux and Python 3.10 to 3.13." \
      "Elsewhere, source ROS 2 first." >&2
    exit 1
  fi
  touch "$done_mark"
}

use_python() {
  if [ -n "${AMENT_PREFIX_PATH:-}" ] && python3 -c 'import rclpy' 2>/dev/null; then
    python=python3
    if ! python3 -c 'import matplotlib, scipy, soundfile, tqdm, yaml' 2>/dev/null; then
      echo "Dependencies are missing. Run: rosdep install --from-paths $root --ignore-src" >&2
      exit 1
    fi
    # The audio callback is optional, so a machine with no compiler goes on without it.
    (cd "$root" && python3 setup.py --quiet build_ext --inplace >/dev/null 2>&1) || true
    export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
  else
    use_venv "$@"
  fi
}

run_tests() {
  # The node tests mostly wait for real time to pass, so three files run at once where that is possible.
  local parallel=()
  if "$python" -c 'import xdist' 2>/dev/null; then parallel=(-n 3 --dist loadgroup); fi
  (cd "$root" && "$python" -m pytest "${parallel[@]}" "$@")
}
