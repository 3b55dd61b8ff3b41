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


def plain_crowded_step(links, n, weights, memories, made, order):
    """The same with several memories, and swaps that work. `order` sorts the links at a node."""
    links = list(links)
    for i in range(n):
        sides = [(0, i), (1, i + 1)]
        stores = [(end, node) for end, node in sides if weights[0] or node not in (0, n)]
        used = max(sum(link[end] == node for link in links) for end, node in stores)
        links += [Link(i, i + 1, 0)] * made(i, memories - used)
    links = [Link(i, j, age + (weights[i] + weights[j]) / 2) for i, j, age in links]
    ranked = sorted(range(len(links)), key=lambda at: order(links[at]))
    onward = {}
    for node in range(1, n):
        left, right = ([at for at in ranked if links[at][end] == node] for end in (1, 0))
        onward.update(zip(left, right, strict=False))
    joined = []
    for at in set(ranked) - set(onward.values()):
        near, far, age = links[at]
        while at in onward:
            at = onward[at]
            far, age = links[at].far, age + links[at].age
        joined.append(Link(near, far, age))
    delivered = [link.age for link in joined if link[:2] == (0, n)]
    return [link for link in joined if link[:2] != (0, n)], delivered
