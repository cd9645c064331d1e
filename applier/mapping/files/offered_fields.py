from applier.mapping.files.inferred_fields import INFERRED_FILE as INFERRED_FILE  # SHIM
from applier.mapping.files.inferred_fields import INFERRED_FOR as INFERRED_FOR  # SHIM
from applier.mapping.files.inferred_fields import fields_of as fields_of  # SHIM
from applier.mapping.files.inferred_fields import offered_file as offered_file  # SHIM
from applier.mapping.files.inferred_fields import read_offered as read_offered  # SHIM
from applier.mapping.files.inferred_fields import removed_fields as removed_fields  # SHIM
from applier.mapping.files.inferred_fields import without_removed as without_removed  # SHIM
