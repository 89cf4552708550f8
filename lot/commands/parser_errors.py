"""The parser lists every type that a value failed to be. Most of that list is beside the point."""

import re

import torch

_BESIDE_THE_POINT = re.compile(
    r"Does not validate against|Subtypes:|Errors:|Given value|Expected a path but"
    r"|Expected a <class 'NoneType'>|Expected an instantiatable|Problem with given class_path 'lot"
    r"|Import path lot\.\w+ does not correspond"
)
_OPTIMIZERS = {name.lower(): name for name in torch.optim.__all__ if name[0].isupper()}


def cause_in(message: str) -> str:
    """The key, the value and the reasons that say something, each once."""
    lines = [line.strip(" -") for line in message.splitlines()]
    keys = [match[1] for line in lines if (match := re.fullmatch(r'Parser key "(.+)":', line))]
    given = [line.partition(": ")[2] for line in lines if line.startswith("Given value: ")]
    telling = (line for line in lines if line and not _BESIDE_THE_POINT.match(line))
    reasons = dict.fromkeys(line for line in telling if not line.startswith("Parser key"))
    if not (keys and given and reasons):
        return message
    value = "" if given[0].startswith(("NestedArg", "Namespace")) else f" cannot be {given[0]}"
    found = re.sub(r"<class '(.+?)'>", r"\1", "; ".join(reasons).replace(":;", ":"))
    return f"{'.'.join(dict.fromkeys(keys))}{value}: {found}{_hint(keys[0], given[0])}"


def _hint(key: str, value: str) -> str:
    if "lightning.pytorch." in value:
        return "; the command line takes these classes from pytorch_lightning"
    if key == "optimizer" and _OPTIMIZERS.get(value.lower(), value) != value:
        return f"; torch spells it {_OPTIMIZERS[value.lower()]}"
    return ""
