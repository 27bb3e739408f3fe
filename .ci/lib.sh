# shellcheck shell=bash
# What the scripts here share. They expect Debian, root, Go, Python, a JDK and
# Maven, and install the rest. Downloads are kept outside the checkout.

ci=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/gridveil-ci
mkdir -p "$cache"

say() { printf '[%4ds] %s\n' "$SECONDS" "$*" >&2; }

die() {
	echo "$(basename "$0"): $*" >&2
	exit 1
}

# need_packages NAME... installs the Debian packages that are missing.
need_packages() {
	local name missing=()
	for name; do
		[[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] || missing+=("$name")
	done
	((${#missing[@]})) || return 0
	say "installing ${missing[*]}"
	# apt-get update does not wait for its lock, so we take turns ourselves.
	flock "$cache/apt.lock" apt-get -qq update >&2
	DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600 \
		install --no-install-recommends "${missing[@]}" >/dev/null
}

# cached NAME MAKER INPUT... prints a folder that `MAKER FOLDER` has filled. It
# is made once for each content of the input files, also with several callers.
cached() (
	shopt -s inherit_errexit
	set -e
	local name=$1 maker=$2 dir
	shift 2
	dir=$cache/$name-$(cat "$@" | sha256sum | cut -c1-12)
	exec 9>"$dir.lock"
	flock 9
	if [[ ! -e $dir/.done ]]; then
		say "preparing $name"
		rm -rf "$dir"
		mkdir "$dir"
		"$maker" "$dir" >&2 9>&-
		touch "$dir/.done"
	fi
	echo "$dir"
)

# await PID LOG WHAT COMMAND... repeats COMMAND until it succeeds. It fails, and
# shows LOG, if process PID ends first or two minutes pass.
await() {
	local pid=$1 log=$2 what=$3 deadline=$((SECONDS + 120))
	shift 3
	until "$@" >/dev/null 2>&1; do
		if ! kill -0 "$pid" 2>/dev/null || ((SECONDS > deadline)); then
			tail -n 40 "$log" >&2
			die "$what did not start"
		fi
		sleep 0.1
	done
}

# foreground COMMAND... runs COMMAND so that a signal ends this script at once.
# The exit trap then finds the process in $child.
foreground() {
	local status=0
	trap 'exit 130' INT
	trap 'exit 143' TERM
	env --default-signal=INT,QUIT "$@" <&0 &
	child=$!
	wait "$child" || status=$?
	child=
	return "$status"
}

make_venv() {
	python3 -m venv "$1"
	"$1/bin/pip" install --quiet --disable-pip-version-check -r "$ci/requirements.txt"
}

# venv prints the folder of a Python environment with requirements.txt in it.
venv() { cached python make_venv "$ci/requirements.txt"; }
