"""Every transform, by name. Importing a module registers its functions."""

from applier.mapping.transforms.functions import dates, logic, numbers, structures, text
from applier.mapping.transforms.registry import TRANSFORMS, Transform
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion

GROUPS = (text, numbers, dates, structures, logic)

_BY_NAME = {name.lower(): transform for transform in TRANSFORMS for name in transform.names}


def find_transform(name: str) -> Transform:
    if found := _BY_NAME.get(name.lower()):
        return found
    known = [known for transform in TRANSFORMS for known in transform.names]
    raise UsageError(f'There is no transform "{name[:80]}".{suggestion(name, known)}')
