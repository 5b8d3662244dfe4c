"""The protocols, written on the kernel. Start at `full.protocol`.

Code in a module or a folder called `steps` runs at the sites, and so does `at_site`. All else is
the coordinator's, and sees summaries alone.
"""

from fedsim.protocols import wire  # noqa: F401
