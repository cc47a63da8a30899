"""The base of every part."""


class Part:
    """An option that is an object, and holds no state.

    This base is no dataclass, since jsonargparse, and so LightningCLI, takes no `class_path` for a class that is
    nothing else.
    """
