"""Every kind of network, by its name in saved files."""

from qrjax.networks.dense import Dense, Raw
from qrjax.networks.distilling import Distilling
from qrjax.networks.network import Network
from qrjax.networks.node import DistillingNode, Node, RankingNode
from qrjax.networks.pooled import Pooled
from qrjax.networks.shared import Shared

KINDS: dict[str, type[Network]] = {
    network.kind: network
    for network in (Dense, Raw, Shared, Pooled, Distilling, Node, RankingNode, DistillingNode)
}
