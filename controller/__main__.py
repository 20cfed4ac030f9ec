"""`python -m controller` is the `truesoc` command."""

from controller.cli import main

if __name__ == "__main__":
    main()
