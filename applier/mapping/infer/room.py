from applier.mapping.infer.capacity import Room as Room  # SHIM
