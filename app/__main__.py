"""Start the `filmroom` command."""

import gc


def main() -> None:
    """Import the program and run it.

    The garbage collector is off during the imports, as it would add a third to their time.
    """
    gc.disable()
    from app.main import main as run

    gc.freeze()
    gc.set_threshold(20_000)  # parsing makes objects by the thousand, and no cycles
    gc.enable()
    run()


if __name__ == "__main__":
    main()
