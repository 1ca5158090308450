"""OME-XML: what it says of an image, and the same document for the deblurred one."""

from __future__ import annotations

import re
import uuid
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from . import units
from .picture import Draft, Picture, printable, stated_optics

STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
WAVELENGTHS = {"wavelength": "EmissionWavelength", "excitation": "ExcitationWavelength"}
TYPES = {"float32": "float", "float64": "double"}


def file_names(xml: str) -> list[str]:
    """Return the files that hold the planes."""
    return re.findall(r'FileName="([^"]+)"', xml)


def _image(root: Element, number: int) -> Element | None:
    images = root.findall("{*}Image")
    return images[number] if number < len(images) else None


def spacing(xml: str, number: int) -> dict[str, tuple[float, str]]:
    """Return the size of a step along each axis, and its unit."""
    sizes = _attributes(_image(ElementTree.fromstring(xml), number), "Pixels")
    return {
        axis: (float(sizes[key]), sizes.get(f"{key}Unit", "s" if axis == "T" else "µm"))
        for axis, key in STEPS.items()
        if float(sizes.get(key, 0)) > 0
    }


def _attributes(parent: Element | None, name: str) -> dict[str, str]:
    found = None if parent is None else parent.find(f"{{*}}{name}")
    return {} if found is None else found.attrib


def optics(xml: str, number: int) -> tuple[dict[str, float], ...]:
    """Return for each channel what is known of the keywords of `psfs.microscope`."""
    root = ElementTree.fromstring(xml)
    if (image := _image(root, number)) is None:
        return ()
    settings, lenses = _attributes(image, "ObjectiveSettings"), root.findall(".//{*}Objective")
    used = [lens for lens in lenses if lens.get("ID") == settings.get("ID") or len(lenses) == 1]
    lens = used[0].attrib if used else {}
    medium = lens.get("Immersion", settings.get("Medium", ""))
    shared = {"na": lens.get("LensNA"), "index": settings.get("RefractiveIndex")}

    def nanometres(channel: Element, key: str) -> float:
        size = units.converted(float(channel.get(key, 0)), channel.get(f"{key}Unit", "nm"))
        return round(size * 1e3, 6)

    return tuple(
        stated_optics(
            medium, **shared, **{k: nanometres(c, name) for k, name in WAVELENGTHS.items()}
        )
        for c in image.findall(".//{*}Channel") or [Element("Channel")]
    )


def channel_names(xml: str, number: int) -> tuple[str, ...]:
    """Return the name of each channel."""
    image = _image(ElementTree.fromstring(xml), number)
    return () if image is None else tuple(c.get("Name", "") for c in image.findall(".//{*}Channel"))


def with_instruments(xml: str, pictures: Sequence[Picture]) -> str:
    """Return a new document `xml` with the channels' names and the optics of `pictures`."""
    root = ElementTree.fromstring(xml)
    space = root.tag.removesuffix("OME")
    for n, (image, picture) in enumerate(zip(root.findall("{*}Image"), pictures, strict=True)):
        channels = image.findall(".//{*}Channel")
        for channel, name in zip(channels, picture.channel_names, strict=False):
            channel.attrib |= {"Name": printable(name)} if name else {}
        for channel, known in zip(channels, picture.optics, strict=False):
            channel.attrib |= {name: str(known[k]) for k, name in WAVELENGTHS.items() if k in known}
        lens = picture.optics[0] if picture.optics else {}
        if "na" in lens or "index" in lens:
            instrument, objective = {"ID": f"Instrument:{n}"}, {"ID": f"Objective:{n}"}
            root.insert(0, microscope := Element(f"{space}Instrument", instrument))
            aperture = {"LensNA": str(lens["na"])} if "na" in lens else {}
            microscope.append(Element(f"{space}Objective", objective | aperture))
            index = {"RefractiveIndex": str(lens["index"])} if "index" in lens else {}
            at = next(i for i, child in enumerate(image) if child.tag == f"{space}Pixels")
            image[at:at] = [
                Element(f"{space}InstrumentRef", instrument),
                Element(f"{space}ObjectiveSettings", objective | index),
            ]
    return _text(root)


def rewritten(xml: str, drafts: Sequence[Draft], planes: Sequence[int]) -> str:
    """Return `xml` for a file that holds just `drafts`, with this many `planes` each, in order."""
    root = ElementTree.fromstring(xml)
    space, images = root.tag.removesuffix("OME"), root.findall("{*}Image")
    kept = [images[draft.picture.number] for draft in drafts]
    for image in images:
        if image not in kept:
            root.remove(image)
            for parent in root.iter():
                parent[:] = [
                    x
                    for x in parent
                    if (x.tag, x.get("ID")) != (f"{space}ImageRef", image.get("ID"))
                ]
    for n, (image, (_, dtype)) in enumerate(zip(kept, drafts, strict=True)):
        (pixels,) = image.findall("{*}Pixels")
        pixels[:] = [x for x in pixels if x.tag in (f"{space}Channel", f"{space}Plane")]
        place = {"IFD": str(sum(planes[:n])), "PlaneCount": str(planes[n])}
        pixels.insert(len(pixels.findall("{*}Channel")), Element(f"{space}TiffData", place))
        pixels.attrib |= {
            "Type": TYPES.get(dtype.name, dtype.name),
            "BigEndian": str(not np.little_endian).lower(),
        }
        pixels.attrib.pop("SignificantBits", None)  # A sharp bead passes the camera's range.
    root.set("UUID", uuid.uuid4().urn)
    return _text(root)


def with_notes(xml: str, notes: Sequence[str]) -> str:
    """Return `xml` with one of `notes` added to the description of each image."""
    root = ElementTree.fromstring(xml)
    space = root.tag.removesuffix("OME")
    for image, note in zip(root.findall("{*}Image"), notes, strict=True):
        if (description := image.find("{*}Description")) is None:
            earlier = (f"{space}AcquisitionDate", f"{space}ExperimenterRef")
            description = Element(f"{space}Description")
            image.insert(sum(x.tag in earlier for x in image), description)
        description.text = "\n".join(filter(None, (description.text, printable(note))))
    return _text(root)


def _text(root: Any) -> str:
    ElementTree.register_namespace("", root.tag[1:].partition("}")[0])
    return str(
        '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()
    )
