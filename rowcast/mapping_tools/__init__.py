"""`rowcast infer`, `validate` and `mappings`: writing mappings, trying them and storing them."""
