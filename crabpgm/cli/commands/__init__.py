"""One module per command, each with a function `command`; `import_sumo.py` is `import-sumo`.

All of them are imported for `--help`, so they import the library inside `command`.
"""
