"""OME-XML: which page holds which plane, restated so that a file names no other."""

import dataclasses
import math
import re
from pathlib import Path, PureWindowsPath
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

from jaxshrink.formats.common._ifd import Code, Reader

# A plane's index along Z, C and T.
Plane = tuple[int, ...]
_AXES = "ZCT"
_TYPES = {"float32": "float", "float64": "double"}


@dataclasses.dataclass(frozen=True)
class Image:
    """An image all of whose planes are in the file, with its pages in the order of `axes`."""

    pages: list[int]
    shape: tuple[int, ...]
    axes: str


@dataclasses.dataclass(frozen=True)
class Description:
    xml: bytes
    images: list[Image]
    dropped: list[str]


def _all(parent: minidom.Element | minidom.Document, name: str) -> list[minidom.Element]:
    return list(parent.getElementsByTagNameNS("*", name))


def _remove(element: minidom.Element) -> None:
    if element.parentNode is not None:
        element.parentNode.removeChild(element)


def _number(element: minidom.Element, name: str, default: int = 0) -> int:
    return int(element.getAttribute(name) or default)


def _text(element: minidom.Element) -> str:
    return "".join(
        node.data for node in element.childNodes if isinstance(node, minidom.Text)
    ).strip()


def _parse(xml: bytes) -> minidom.Document | None:
    if not re.search(rb"<(\w+:)?OME[\s>]", xml) or b"<!ENTITY" in xml:
        return None
    try:
        return minidom.parseString(xml)
    except ExpatError:
        try:  # Some programs write µ in Latin-1, whatever they declare.
            return minidom.parseString(xml.decode("latin-1").encode())
        except ExpatError:
            return None


def read(xml: bytes, path: Path, page_count: int) -> Description | None:
    """The description of the file alone. None if `xml` is no OME-XML."""
    document = _parse(xml)
    if document is None:
        return None
    root = _all(document, "OME")[0]
    identity, pointers = root.getAttribute("UUID"), _all(root, "BinaryOnly")
    if pointers:
        name = PureWindowsPath(pointers[0].getAttribute("MetadataFile")).name
        document = _companion(path.with_name(name)) if name else None
        if document is None:
            return Description(b"", [], [f"the link to {name}, whose OME-XML cannot be read"])
        root = _all(document, "OME")[0]
        if root.hasAttribute("UUID"):  # That is the other file's.
            root.removeAttribute("UUID")

    links = _all(root, "UUID")
    own = _own_links(links, identity, path.name, alone=not pointers)
    images, dropped = [], []
    for pixels in _all(root, "Pixels"):
        here, elsewhere = _planes(pixels, own, page_count)
        if elsewhere:
            here = _keep_only(pixels, here)
            dropped = ["the links to the other files of its OME set, so that it stands alone"]
        if here and (image := _image(pixels, here)):
            images.append(image)
    if dropped and not _all(root, "Pixels"):
        dropped = ["the OME-XML's images, as none of them names this file; was it renamed?"]
    for link in links:  # Without one, a plane is in the file that holds the XML.
        _remove(link)
    return Description(document.toxml("UTF-8") if links or pointers else xml, images, dropped)


def _companion(path: Path) -> minidom.Document | None:
    """The XML of a set that keeps it in one file, a TIFF or a text."""
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            if file.read(2) in (b"II", b"MM"):
                return _parse(Reader(file).first_page().text(Code.DESCRIPTION))
        return _parse(path.read_bytes())
    except OSError:
        return None


def _own_links(
    links: list[minidom.Element], identity: str, name: str, *, alone: bool
) -> set[tuple[str, str]]:
    """Those of the (UUID, file name) pairs that mean this file."""
    files = {(_text(link), link.getAttribute("FileName")) for link in links}
    by_identity = {file for file in files if identity and file[0] == identity}
    by_name = {file for file in files if PureWindowsPath(file[1]).name.lower() == name.lower()}
    # A file that was renamed names only its old self.
    return by_identity or by_name or (files if alone and len(files) == 1 else set())


def _sizes(pixels: minidom.Element) -> dict[str, int]:
    """Planes along each axis, slowest first. The samples of an RGB channel share a plane."""
    sizes = {axis: _number(pixels, "Size" + axis, 1) for axis in _AXES}
    sizes["C"] = max(sizes["C"] // _samples(pixels), 1)
    order = pixels.getAttribute("DimensionOrder")[:1:-1]
    return {axis: sizes[axis] for axis in (order if sorted(order) == sorted(_AXES) else "TCZ")}


def _samples(pixels: minidom.Element) -> int:
    return next((_number(channel, "SamplesPerPixel", 1) for channel in _all(pixels, "Channel")), 1)


def _planes(
    pixels: minidom.Element, own: set[tuple[str, str]], page_count: int
) -> tuple[dict[Plane, int], bool]:
    """The page of each plane in this file, and whether other files hold planes too."""
    sizes, here, elsewhere = _sizes(pixels), {}, False
    shape = tuple(sizes.values())
    for data in _all(pixels, "TiffData"):
        links = _all(data, "UUID")
        if links and (_text(links[0]), links[0].getAttribute("FileName")) not in own:
            elsewhere = True
            continue
        first = [_number(data, "First" + axis) for axis in sizes]
        if not all(0 <= i < n for i, n in zip(first, shape, strict=True)):
            continue
        start, page = int(np.ravel_multi_index(first, shape)), _number(data, "IFD")
        count = _number(data, "NumPlanes", 1 if data.hasAttribute("IFD") else page_count)
        count = _number(data, "PlaneCount", count) or page_count
        for k in range(min(count, page_count - page, math.prod(shape) - start) if page >= 0 else 0):
            index = dict(zip(sizes, np.unravel_index(start + k, shape), strict=True))
            here[tuple(int(index[axis]) for axis in _AXES)] = page + k
    return here, elsewhere


def _image(pixels: minidom.Element, planes: dict[Plane, int]) -> Image | None:
    sizes = _sizes(pixels)
    if len(planes) != math.prod(sizes.values()):
        return None
    in_order = sorted(planes, key=lambda plane: [plane[_AXES.index(axis)] for axis in sizes])
    longer = {axis: n for axis, n in sizes.items() if n > 1}
    return Image([planes[plane] for plane in in_order], tuple(longer.values()), "".join(longer))


def _keep_only(pixels: minidom.Element, planes: dict[Plane, int]) -> dict[Plane, int]:
    """Shrink an image to some of its planes, and give them with their new indices."""
    image = pixels.parentNode
    assert isinstance(image, minidom.Element)
    if not planes:
        _remove_with_references(image)
        return {}
    kept = [sorted({plane[k] for plane in planes}) for k in range(len(_AXES))]
    places = [{old: new for new, old in enumerate(indices)} for indices in kept]

    def renumbered(plane: Plane) -> Plane:
        return tuple(place[i] for place, i in zip(places, plane, strict=True))

    samples, before = _samples(pixels), _sizes(pixels)
    for axis, indices in zip(_AXES, kept, strict=True):
        pixels.setAttribute("Size" + axis, str(len(indices) * (samples if axis == "C" else 1)))
        if len(indices) < before[axis]:
            _restate_axis(image, pixels, axis, indices)
    for index, channel in enumerate(_all(pixels, "Channel")):
        if index not in places[_AXES.index("C")]:
            _remove(channel)
    for element in _all(pixels, "Plane"):
        plane = tuple(_number(element, "The" + axis) for axis in _AXES)
        if plane in planes:
            _set_plane(element, "The", renumbered(plane))
        else:
            _remove(element)
    old = _all(pixels, "TiffData")
    for plane, page in planes.items():
        data = old[0].cloneNode(False)
        assert isinstance(data, minidom.Element)
        _set_plane(data, "First", renumbered(plane))
        data.setAttribute("IFD", str(page))
        data.setAttribute("NumPlanes" if data.hasAttribute("NumPlanes") else "PlaneCount", "1")
        pixels.insertBefore(data, old[0])
    for data in old:
        _remove(data)
    return {renumbered(plane): page for plane, page in planes.items()}


def _set_plane(element: minidom.Element, prefix: str, plane: Plane) -> None:
    for axis, index in zip(_AXES, plane, strict=True):
        element.setAttribute(prefix + axis, str(index))


def _restate_axis(
    image: minidom.Element, pixels: minidom.Element, axis: str, indices: list[int]
) -> None:
    """Mend what is said of an axis of which only some indices are left."""
    step, gaps = {"Z": "PhysicalSizeZ", "T": "TimeIncrement"}.get(axis), set(np.diff(indices))
    if step and pixels.hasAttribute(step) and gaps - {1}:
        if len(gaps) == 1:
            pixels.setAttribute(step, str(float(pixels.getAttribute(step)) * int(gaps.pop())))
        else:
            pixels.removeAttribute(step)
    # A "modulo" annotation splits the whole axis in two, and fits no part of it.
    annotations = _all(image.ownerDocument or image, "XMLAnnotation")
    false = {a.getAttribute("ID") for a in annotations if _all(a, "ModuloAlong" + axis)}
    for reference in _all(image, "AnnotationRef"):
        if reference.getAttribute("ID") in false:
            _remove(reference)


def _remove_with_references(image: minidom.Element) -> None:
    for reference in _all(image.ownerDocument or image, "ImageRef"):
        if reference.getAttribute("ID") == image.getAttribute("ID"):
            _remove(reference)
    _remove(image)


def with_type(xml: bytes, dtype: np.dtype) -> bytes:
    """The description for pixels that are now floats."""
    document = _parse(xml)
    if document is None:
        return xml
    for pixels in _all(document, "Pixels"):
        name = "PixelType" if pixels.hasAttribute("PixelType") else "Type"
        pixels.setAttribute(name, _TYPES[dtype.name])
        if pixels.hasAttribute("SignificantBits"):
            pixels.removeAttribute("SignificantBits")
    return document.toxml("UTF-8")
