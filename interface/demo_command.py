"""`eifkit demo`."""


def demo() -> None:
    """Derive, check and estimate an effect in a simulated study."""
    from eifkit.demo import run

    run()
