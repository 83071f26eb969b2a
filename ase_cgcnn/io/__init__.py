"""From a user's inputs to crystals, in five steps.

1. Find: `inputs` and `files` list the files, and `ids` names their crystals.
2. Unpack: `text` undoes compression and encodings, and `containers.archives` opens zip and tar.
3. Split: `contents` cuts a file into records, by `containers` for a table and else by `formats`.
4. Parse: `chunks` groups the records for the workers, where the parsers of `formats` read them.
5. Check: each parser makes its crystal with `crystal.checks.checked`.

Labels that come apart from their crystals are read by `sheets`, `tables`, `values` and `labels`.
"""
