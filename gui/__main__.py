"""``python -m gui``."""

from gui.main import main

if __name__ == "__main__":
    main(prog_name="testbed-gui")
