"""What a result holds, as types. `result.json` is what they serialise to.

A field has a default where some results lack it: those of an earlier release, or of a study
without that feature. It is written only if it was given. docs/results.md describes each.
"""
