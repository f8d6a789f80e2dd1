"""Shows each notebook as a Markdown page, so that its links are checked and its text is found."""

import base64

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter
from traitlets.config import Config

_SHOWN = ["image/png", "text/plain"]


class _Notebook(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for file in [each for each in files if each.src_uri.endswith(".ipynb")]:
        files.remove(file)
        files.append(
            _Notebook(file.src_uri, file.src_dir, file.dest_dir, config.use_directory_urls)
        )
    return files


def on_page_read_source(page: Page, **_: object) -> str | None:
    if not isinstance(page.file, _Notebook):
        return None
    exporter = MarkdownExporter(Config(NbConvertBase={"display_data_priority": _SHOWN}))
    markdown, resources = exporter.from_filename(str(page.file.abs_src_path))
    for name, picture in resources["outputs"].items():
        address = "data:image/png;base64," + base64.b64encode(picture).decode()
        markdown = markdown.replace(f"({name})", f"({address})")
    return markdown
