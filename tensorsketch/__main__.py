"""Run the command as `python -m tensorsketch`."""

from tensorsketch._cli import main

if __name__ == "__main__":
    main()
