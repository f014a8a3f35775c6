"""``python -m ett_gym`` is the ``ett-gym`` command."""

from ett_gym.cli import main

if __name__ == "__main__":
    main()
