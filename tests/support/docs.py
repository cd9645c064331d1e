import re

from tests.support.rig import ROOT


def code_blocks(page, language, section=None):
    text = (ROOT / page).read_text()
    if section:
        text = re.split(r"(?m)^## ", text.partition(f"## {section}\n")[2])[0]
    blocks = re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)
    assert blocks, f"{page} has no {language} under {section}"
    return blocks
