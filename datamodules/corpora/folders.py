"""Plain folders of audio: one for each class, or all in one."""

from collections.abc import Iterator

from datamodules.corpora.entries import Entry, Skipped, split_named
from datamodules.corpora.listing import Listing


def has_classes(listing: Listing) -> bool:
    return any(listing.folders(name) for name in listing.audio)


def read_classes(listing: Listing) -> Iterator[Entry | Skipped]:
    """`CLASS/...`, or `SPLIT/CLASS/...` where every top folder is named for a split."""
    places = {name: listing.folders(name) or name.split("/")[-2:-1] for name in listing.audio}
    has_splits = _has_splits(listing)
    labelled = any(folders[has_splits:] for folders in places.values())
    stray_depth = listing.common_depth if has_classes(listing) else -1
    for name, folders in places.items():
        if name.count("/") == stray_depth or (labelled and not folders[has_splits:]):
            yield Skipped(name, "lies outside the class folders")
            continue
        entry = listing.entry(name)
        entry.split = split_named(folders[0]) if has_splits else None
        entry.label = folders[has_splits] if labelled else None
        yield entry


def class_folders(listing: Listing) -> list[str]:
    """With those that hold no audio."""
    common = tuple(listing.audio[0].split("/")[: listing.common_depth])
    depth = len(common) + _has_splits(listing) + 1
    return sorted(
        {parts[-1] for parts in listing.subfolders if len(parts) == depth and parts[: len(common)] == common}
    )


def _has_splits(listing: Listing) -> bool:
    places = (listing.folders(name) or name.split("/")[-2:-1] for name in listing.audio)
    return has_classes(listing) and all(split_named(folders[0]) for folders in places if folders)


def has_audio(listing: Listing) -> bool:
    return bool(listing.audio)


def read_flat(listing: Listing) -> Iterator[Entry | Skipped]:
    return map(listing.entry, listing.audio)
