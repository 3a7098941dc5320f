"""Plain folders of audio: one for each class, or all in one."""

from collections.abc import Iterator

from datamodules.corpora.entries import Entry, Skipped, split_named
from datamodules.corpora.listing import Layout, Listing


class Classes(Layout):
    """`CLASS/...`, or `SPLIT/CLASS/...` where every top folder is named for a split."""

    def recognises(self, listing: Listing) -> bool:
        return _has_classes(listing)

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        has_splits = _has_splits(listing)
        labelled = any(_folders(listing, name)[has_splits:] for name in listing.audio)
        stray_depth = listing.common_depth if _has_classes(listing) else -1
        for name in listing.audio:
            folders = _folders(listing, name)
            if name.count("/") == stray_depth or (labelled and not folders[has_splits:]):
                yield Skipped(name, "lies outside the class folders")
                continue
            entry = listing.entry(name)
            entry.split = split_named(folders[0]) if has_splits else None
            entry.label = folders[has_splits] if labelled else None
            yield entry

    def expected_classes(self, listing: Listing) -> list[str]:
        if not _has_classes(listing):
            return []
        common = tuple(listing.audio[0].split("/")[: listing.common_depth])
        depth = len(common) + _has_splits(listing) + 1
        return sorted(
            {
                parts[-1]
                for parts in listing.subfolders
                if len(parts) == depth and parts[: len(common)] == common
            }
        )


class Flat(Layout):
    def recognises(self, listing: Listing) -> bool:
        return True

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        return map(listing.entry, listing.audio)


def _folders(listing: Listing, name: str) -> list[str]:
    return listing.folders(name) or name.split("/")[-2:-1]


def _has_classes(listing: Listing) -> bool:
    return any(map(listing.folders, listing.audio))


def _has_splits(listing: Listing) -> bool:
    places = (_folders(listing, name) for name in listing.audio)
    return _has_classes(listing) and all(split_named(folders[0]) for folders in places if folders)
