"""Empty. The import contract in pyproject.toml still names it."""  # SHIM
