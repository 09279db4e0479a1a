"""The manual, read from the Markdown files that ship with the program."""

import re

from PyQt6.QtCore import Qt, QUrl
from PyQt6.QtGui import QColor, QImage, QKeySequence, QShortcut, QTextCursor, QTextDocument, QTextFormat, QTextTable
from PyQt6.QtWidgets import QDialog, QLineEdit, QListWidget, QTextBrowser, QWidget

from srop_core.io.installation import docs_folder
from srop_core.text import reading
from srop_gui.widgets import theme
from srop_gui.widgets.controls import button, mosaic, row, size_to_fit


class _Browser(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl) -> object:
        """Pictures are fitted to the page."""
        if kind != QTextDocument.ResourceType.ImageResource.value:
            return super().loadResource(kind, name)
        image, ratio = QImage(str(docs_folder() / name.path())), self.devicePixelRatioF()
        width_px = round(min(image.width(), self.width() - 70) * ratio)
        image = image.scaledToWidth(width_px, Qt.TransformationMode.SmoothTransformation)
        image.setDevicePixelRatio(ratio)
        return image


class Manual(QDialog):
    """The pages, in the order in which the first one links to them. Raises InputError if they are missing."""

    def __init__(self, parent: QWidget) -> None:
        with reading(index := docs_folder() / "index.md", "manual"):
            names = dict.fromkeys([index.name, *re.findall(r"\]\(([\w-]+\.md)", index.read_text("utf-8"))])
            self._texts = {name: (docs_folder() / name).read_text("utf-8") for name in names}
        super().__init__(parent, Qt.WindowType.Window)
        self.setWindowTitle("SROP manual")
        self.contents, self.text, self.search = QListWidget(), _Browser(), QLineEdit()
        self.contents.addItems(text.partition("\n")[0].lstrip("# ").replace("`", "") for text in self._texts.values())
        self.contents.setToolTip("The manual's pages")
        self.contents.setWordWrap(True)
        self.contents.setSpacing(2)
        self.contents.setFixedWidth(17 * self.fontMetrics().horizontalAdvance("m"))
        self.contents.currentRowChanged.connect(lambda row: self.open_page(list(self._texts)[row]))
        self.text.setOpenExternalLinks(True)
        self.text.sourceChanged.connect(self._dress)
        self.search.setPlaceholderText("Find in the manual (Ctrl+F)")
        self.search.setToolTip("Enter goes to the next match, on this page or a later one")
        self.search.returnPressed.connect(self._find)
        QShortcut(QKeySequence("Ctrl+F"), self, self.search.setFocus)
        back = button("Back", "The page before (Alt+Left)", self.text.backward)
        self.text.backwardAvailable.connect(back.setEnabled)
        mosaic(self, [self.contents, row(back, self.search)], [self.contents, self.text], heights=(0, 1), widths=(0, 1))
        size_to_fit(self, 1040, 820)
        theme.follow(self, lambda _colours: self.text.reload() if self.isVisible() else None)

    def open_page(self, link: str) -> None:
        """`link` is a page's file name, perhaps with #a-heading."""
        self.show()
        self.raise_()
        self.text.setSource(QUrl.fromLocalFile(f"{docs_folder()}/").resolved(QUrl(link)))

    def _find(self) -> None:
        words, names, here = self.search.text(), list(self._texts), self.contents.currentRow()
        if not words or self.text.find(words):
            return
        for name in names[here + 1 :] + names[: here + 1]:
            if words.casefold() in self._texts[name].casefold():
                self.open_page(name)
                self.text.moveCursor(QTextCursor.MoveOperation.Start)
                if self.text.find(words):
                    return

    def _dress(self, url: QUrl) -> None:
        """Give the page some air, and go to the heading that the link names: Qt gives headings no anchors."""
        document, colours, anchors = self.text.document(), theme.colours(), {}
        root = document and document.rootFrame()
        assert document and root
        self.contents.blockSignals(True)
        self.contents.setCurrentRow(list(self._texts).index(url.fileName() or self.text.source().fileName()))
        self.contents.blockSignals(False)
        (editing := QTextCursor(document)).beginEditBlock()  # or each change would lay the page out anew
        document.setDocumentMargin(16)
        for table in (frame for frame in root.childFrames() if isinstance(frame, QTextTable)):
            look = table.format()
            look.setCellPadding(4)
            look.setBorderBrush(QColor(colours.line))
            table.setFormat(look)
        for block in map(document.findBlockByNumber, range(document.blockCount())):
            style = block.blockFormat()
            if style.headingLevel():
                style.setTopMargin(18 if block.position() else 0)
                style.setBottomMargin(6)
                anchors[re.sub(r"[^\w -]", "", block.text().lower()).replace(" ", "-")] = block
            elif style.hasProperty(QTextFormat.Property.BlockCodeFence):
                style.setBackground(QColor(colours.window))
                style.setNonBreakableLines(False)
            QTextCursor(block).setBlockFormat(style)
        editing.endEditBlock()
        if heading := anchors.get(url.fragment()):
            self.text.moveCursor(QTextCursor.MoveOperation.End)  # so that the heading ends up on top
            self.text.setTextCursor(QTextCursor(heading))
