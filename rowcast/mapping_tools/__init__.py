"""`rowcast infer` and `rowcast validate`: writing mappings, and trying them on documents."""
