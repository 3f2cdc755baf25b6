"""Users' names as PyMC, xarray and netCDF can hold them."""


def variable_name(name: str) -> str:
    """Return the name of a variable; a slash or colon would be read as a path, so takes a look-alike."""
    name = name.replace("/", "\N{DIVISION SLASH}").replace(":", "\N{RATIO}")
    return name + "_" * (name in ("chain", "draw", "time", "."))
