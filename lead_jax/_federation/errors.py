"""The ways in which a job at a site can end without a result."""


class SuspectSite(ValueError):
    """One site's gradients or buffers are far from all others', so every site stops.

    Attributes:
        site: Its name.

    Examples:
        >>> lead_jax.SuspectSite("The gradients of c are far from the others'.", "c").site
        'c'
    """

    def __init__(self, reason: str, site: str) -> None:
        super().__init__(reason)
        self.site = site


class Absent(Exception):
    """A job needs every member, and one did not come in time."""
