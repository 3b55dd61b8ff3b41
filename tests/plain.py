"""The model's five phases on plain Python lists, sharing no code with qrjax."""

from typing import NamedTuple


class Link(NamedTuple):
    near: int
    far: int
    age: float


def free_segments(links, n, measuring):
    def busy(node, end):
        stores = not (measuring and node in (0, n))
        return stores and any(link[end] == node for link in links)

    return [i for i in range(n) if not busy(i, 0) and not busy(i + 1, 1)]


def plain_step(links, n, weights, made, lost, swaps, works):
    """Phases 1 to 4. The luck is asked by segment, by link and by node."""
    new = [Link(i, i + 1, 0) for i in free_segments(links, n, weights[0] == 0) if made(i)]
    links = [link for link in links if not lost(link)] + new
    links = [Link(i, j, age + (weights[i] + weights[j]) / 2) for i, j, age in links]
    onward = {link.near: link for link in links if link.near > 0}
    swapping = {link.far for link in links if link.far in onward and swaps(link.far)}
    joined = []
    for near, far, age in (link for link in links if link.near not in swapping):
        whole = True
        while far in swapping:
            far, age, whole = onward[far].far, age + onward[far].age, whole and works(far)
        joined += [Link(near, far, age)] * bool(whole)
    delivered = [link.age for link in joined if link[:2] == (0, n)]
    return [link for link in joined if link[:2] != (0, n)], delivered
