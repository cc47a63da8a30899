"""Makes the README the site's home page, and typesets maths as MathML, which a browser shows with no script."""

import html
import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.structure.files import File

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    readme = (pathlib.Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_content(content, **_):
    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return MATHS.sub(typeset, content)
