"""Gadgetron chain XML for ksteer's chains."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ksteer_gadgets.chains import chain_names, find_chain

_CARTESIAN_ONLY = ("pocs", "grappa", "wiener", "keyhole", "lfgp", "fmri")
_GADGETRON_FFT = (
    "RemoveROOversamplingGadget",
    "AcquisitionAccumulateTriggerGadget",
    "BucketToBufferGadget",
    "SimpleReconGadget",
    "ImageArraySplitGadget",
    "ExtractGadget",
)
_STOCK_PROPERTIES = {
    "AcquisitionAccumulateTriggerGadget": {"trigger_dimension": "repetition", "sorting_dimension": "slice"},
    # Segments are the shots of one image, which Gadgetron would otherwise reconstruct one by one.
    "BucketToBufferGadget": {"split_slices": "true", "ignore_segment": "true"},
}


def _named(parent: Element, tag: str, library: str, class_name: str) -> None:
    element = SubElement(parent, tag)
    SubElement(element, "dll").text = library
    SubElement(element, "classname").text = class_name
    for name, value in _STOCK_PROPERTIES.get(class_name, {}).items():
        SubElement(element, "property", name=name, value=value)


def _external(
    stream: Element, chain: str, server: tuple[str, int] | None, settings: Mapping[str, str]
) -> None:
    external = SubElement(stream, "external")
    if server:
        SubElement(external, "connect", address=server[0], port=str(server[1]))
    else:
        SubElement(
            external,
            "execute",
            name="ksteer_gadgets.gadgetron",
            target=chain.replace("-", "_"),
            type="python",
        )
    configuration = SubElement(external, "configuration")
    for name, value in {"chain": chain, **dict(sorted(find_chain(chain).share_of(settings).items()))}.items():
        SubElement(configuration, "property", name=name, value=str(value))


def chain_xml(chain: str, *, server: tuple[str, int] | None, stock: bool, settings: Mapping[str, str]) -> str:
    """`server` is the warm `ksteer serve` to connect to; without it Gadgetron starts Python for each scan."""
    root = Element("configuration")
    SubElement(root, "version").text = "2"
    readers, writers, stream = (SubElement(root, tag) for tag in ("readers", "writers", "stream"))
    for reader in ("AcquisitionReader", "WaveformReader"):
        _named(readers, "reader", "gadgetron_core_readers", reader)
    _named(writers, "writer", "gadgetron_core_writers", "ImageWriter")
    # Gadgetron's own client aborts on a waveform, so that writer is there only on request.
    if settings.get("plan_carrier") == "waveform":
        _named(writers, "writer", "gadgetron_core_writers", "WaveformWriter")
    before, after = _stock_gadgets(chain) if stock else ((), ())
    for class_name in before:
        _named(stream, "gadget", "gadgetron_mricore", class_name)
    if "SimpleReconGadget" in after:
        # A plain FFT would alias the default lines, which are spread out for pocs.
        settings = {"line_method": "eq12", **settings}
    _external(stream, chain, server, settings)
    for class_name in after:
        _named(stream, "gadget", "gadgetron_mricore", class_name)
    indent(root)
    return tostring(root, "unicode", xml_declaration=True) + "\n"


def _stock_gadgets(chain: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Gadgetron's gadgets before and after ksteer's.

    RemoveROOversamplingGadget leaves trajectories unchanged, which spoils spokes and scouts.
    NoiseAdjustGadget is never used: it fails without Gadgetron's storage server, and ksteer whitens anyway.
    """
    before = ("RemoveROOversamplingGadget",) if chain in _CARTESIAN_ONLY else ()
    return before, (*(_GADGETRON_FFT if chain == "plan-lines" else ()), "ImageFinishGadget")


def all_chain_files(server: tuple[str, int], settings: Mapping[str, str]) -> dict[str, str]:
    """By file name: every chain, executed and connected, alone and between stock gadgets."""
    return {
        f"ksteer_{chain.replace('-', '_')}{'_connect' * connect}{'_stock' * stock}.xml": chain_xml(
            chain, server=server if connect else None, stock=stock, settings=settings
        )
        for chain in chain_names()
        for connect in (False, True)
        for stock in (False, True)
    }
