"""The key to a plot. pyqtgraph's legend reads names as markup, and is too slow to rebuild live."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from PyQt5.QtCore import QLineF, QRectF, Qt
from PyQt5.QtGui import QColor, QFont, QFontMetrics, QPainter, QPen
from PyQt5.QtWidgets import QGraphicsItem, QGraphicsWidget, QWidget

from gui._plots import INK, pg

_MARGIN_PX, _SAMPLE_PX, _SYMBOL_PX, _MAX_NAME_PX = 6, 30, 9, 260


@dataclass(frozen=True)
class Entry:
    name: str
    pen: QPen | None = None
    symbol: str | None = None
    colour: str = INK
    is_hollow: bool = False


class Key(QGraphicsWidget):
    """It stands in the lower left corner, where a BER plot is empty, and can be dragged."""

    def __init__(self, box: Any) -> None:
        super().__init__(box)
        self.entries: Sequence[Entry] = ()
        self._box, self._font = box, QFont()
        self._font.setPointSize(8)
        self._metrics = QFontMetrics(self._font)
        self._row_px = self._metrics.height() + 3
        self.setFlag(QGraphicsItem.GraphicsItemFlag.ItemIsMovable)
        self.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self.setZValue(10)
        box.sigResized.connect(lambda: self._place())

    def show_entries(self, entries: Sequence[Entry]) -> None:
        self.setVisible(bool(entries))
        if entries and entries != self.entries:
            self.entries = entries
            name_px = max(self._metrics.horizontalAdvance(entry.name) for entry in entries)
            width_px = min(name_px, _MAX_NAME_PX) + _SAMPLE_PX + 3 * _MARGIN_PX
            self.resize(width_px, len(entries) * self._row_px + _MARGIN_PX)
            self._place()
            self.update()

    def _place(self) -> None:
        self.setPos(_MARGIN_PX, int(self._box.height() - self.size().height()) - _MARGIN_PX)

    def paint(
        self, painter: QPainter | None, option: object, widget: QWidget | None = None
    ) -> None:
        assert painter
        painter.setPen(QColor("#d0d4d9"))
        painter.setBrush(QColor(255, 255, 255, 225))
        painter.drawRect(self.rect().adjusted(0, 0, -1, -1))
        painter.setFont(self._font)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for index, entry in enumerate(self.entries):
            top = _MARGIN_PX / 2 + index * self._row_px
            middle = top + self._row_px / 2
            painter.setPen(QColor(INK))
            name = self._metrics.elidedText(entry.name, Qt.TextElideMode.ElideMiddle, _MAX_NAME_PX)
            place = QRectF(2 * _MARGIN_PX + _SAMPLE_PX, top, _MAX_NAME_PX, self._row_px)
            painter.drawText(place, Qt.AlignmentFlag.AlignVCenter, name)
            if entry.pen:
                painter.setPen(entry.pen)
                painter.drawLine(QLineF(_MARGIN_PX, middle, _MARGIN_PX + _SAMPLE_PX, middle))
            if entry.symbol:
                painter.save()
                painter.translate(_MARGIN_PX + _SAMPLE_PX / 2, middle)
                ink = pg.mkPen(entry.colour), pg.mkBrush("w" if entry.is_hollow else entry.colour)
                pg.graphicsItems.ScatterPlotItem.drawSymbol(painter, entry.symbol, _SYMBOL_PX, *ink)
                painter.restore()
