#!/bin/sh
# Installs the Debian packages that pip cannot supply, or says which to install.
# Only a missing Python is fatal: the emulated radio needs no system library.
set -u
PYTHON=${PYTHON:-python3}
LIBRARIES="libiio0 libad9361-0
    fonts-dejavu-core libdbus-1-3 libfontconfig1 libfreetype6 libgl1 libglib2.0-0
    libx11-6 libx11-xcb1 libxcb-glx0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
    libxcb-render-util0 libxcb-render0 libxcb-shape0 libxcb-shm0 libxcb-sync1 libxcb-xfixes0
    libxcb-xinerama0 libxcb-xkb1 libxcb1 libxext6 libxkbcommon-x11-0 libxkbcommon0"

has_python() {
    "$PYTHON" -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

missing=""
has_python || missing="python3 python3-venv"
if command -v dpkg-query >/dev/null 2>&1; then
    for package in $LIBRARIES; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    if [ -n "$missing" ]; then
        as_root=""
        if [ "$(id -u)" -ne 0 ]; then
            # Ask for a password only where someone can type one.
            if [ -t 0 ]; then as_root="sudo"; else as_root="sudo -n"; fi
        fi
        echo "Installing system packages:" $missing
        $as_root apt-get update -qq
        $as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends $missing ||
            echo "Could not install them. As root, run: apt-get install" $missing >&2
    fi
else
    echo "Not a Debian system: install the equivalents of these yourself: $LIBRARIES" >&2
fi

has_python || {
    echo "Python 3.11 or later, with venv, is needed. Install it, then: make PYTHON=/path/to/it" >&2
    exit 1
}
