"""The transform functions, one module for each topic, and their lookup by name.

To add one, write a function with a docstring in one of these modules, decorate it with
`@transform(names, result_type, *examples)`, and run `make generated` for docs/transforms.md. A new
module must also be imported here, which registers its functions, and listed in `GROUPS`.
"""

from applier.mapping.transforms.functions import dates, logic, numbers, structures, text
from applier.mapping.transforms.registry import TRANSFORMS, Transform
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion

GROUPS = (text, numbers, dates, structures, logic)

_BY_NAME = {name: transform for transform in TRANSFORMS for name in transform.names}
_BY_LOWER_NAME = {name.lower(): transform for name, transform in _BY_NAME.items()}


def find_transform(name: str) -> Transform:
    """Look up a transform by any of its names, ignoring case."""
    transform = _BY_LOWER_NAME.get(name.lower())
    if transform is None:
        raise UsageError(f'There is no transform "{name[:80]}".{suggestion(name, _BY_NAME)}')
    return transform
