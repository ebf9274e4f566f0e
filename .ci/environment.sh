# Sourced by the steps that run Python.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/ebbstore
export PYTHONDONTWRITEBYTECODE=1

# Makes the virtual environment NAME with these packages, unless it has exactly them already.
environment() {
  local folder=$cache/$1
  shift
  [[ -f $folder/packages && $(<"$folder/packages") == "$*" ]] && return
  python3 -m venv --clear "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check "$@"
  echo "$*" >"$folder/packages"
}
