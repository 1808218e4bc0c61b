"""Image attributes as `ismrmrdMeta` XML."""

from xml.etree.ElementTree import Element, SubElement, tostring

from ksteer_gadgets.limits import DEFAULT_LIMITS, Limits
from ksteer_gadgets.text import decode, parse_xml


def meta_to_xml(meta: dict[str, list[str]]) -> bytes:
    root = Element("ismrmrdMeta")
    for name, values in meta.items():
        entry = SubElement(root, "meta")
        SubElement(entry, "name").text = name
        for value in values:
            SubElement(entry, "value").text = value
    return tostring(root, "utf-8", xml_declaration=True)


def parse_meta(xml: bytes, limits: Limits = DEFAULT_LIMITS) -> dict[str, list[str]]:
    text = decode(xml)
    if not text.strip():
        return {}
    return {
        entry.findtext("name", ""): [value.text or "" for value in entry.findall("value")]
        for entry in parse_xml(text, "an image's meta attributes", limits).findall("meta")
    }
