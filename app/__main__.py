"""The entry point. The garbage collector would add a third to the time that the imports take."""

import gc


def main() -> None:
    gc.disable()
    from app.main import main as run

    gc.freeze()
    gc.set_threshold(20_000)  # parsing makes objects by the thousand, and no cycles
    gc.enable()
    run()


if __name__ == "__main__":
    main()
