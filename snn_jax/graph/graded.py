"""Where graded neurons go: on every tensor that a layer with weights reads.

Whatever function made that tensor stays as it is, and so does a ReLU. Only the weights see spikes;
a shortcut or a gate takes the tensor itself. The first layer reads the real input, unless that is
a video and has neurons too.
"""

from snn_jax.graph.nodes import Graph, Node


def with_graded_neurons(graph: Graph, on_input: bool) -> Graph:
    """The same function of the same weights, with neurons in these places and in no others."""
    senders = _senders(graph, on_input)
    nodes: list[Node] = []
    moved: list[int] = []
    neurons: dict[int, int] = {}  # by the old place of the tensor that they send

    def add(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    def with_inputs(node: Node, *first: int) -> Node:
        others = (moved[i] for i in node.inputs[len(first) :])
        return node._replace(inputs=(*first, *others))

    def as_spikes(place: int, sender: int, reader: str) -> int:
        """The tensor at `place`, made anew from the spikes of the one at `sender`."""
        node = graph.nodes[place]
        if place != sender:
            return add(with_inputs(node, as_spikes(node.inputs[0], sender, reader)))
        if sender not in neurons:
            options = {"dropout": 0.0, "graded": True}
            neurons[sender] = add(Node("neurons", reader, node.shape, (moved[sender],), options))
        return neurons[sender]

    def add_activation(node: Node) -> int:
        if levels := node.options.get("levels"):
            return add(node._replace(kind="qcfs", options={"levels": levels}))
        place = node.inputs[0]
        for kind, bound in ("max", 0.0), ("min", node.options.get("ceiling")):
            if bound is not None:
                number = add(
                    Node("constant", "bound", (), (), {"value": bound, "dtype": "float32"})
                )
                place = add(Node(kind, node.name, node.shape, (place, number), {}))
        return place

    for place, node in enumerate(graph.nodes):
        if place in senders:
            spikes = as_spikes(node.inputs[0], senders[place], node.name)
            moved.append(add(with_inputs(node, spikes)))
        elif node.kind == "neurons":
            moved.append(add_activation(with_inputs(node)))
        else:
            moved.append(add(with_inputs(node)))
    return Graph(graph.name, tuple(nodes), moved[graph.output])


def _senders(graph: Graph, on_input: bool) -> dict[int, int]:
    """For each layer with weights that reads spikes, the tensor that sends them."""
    weighted = set(graph.weighted_layers)
    after_weights: set[int] = set()
    senders = {}
    for place, node in enumerate(graph.nodes):
        if place in weighted or after_weights.intersection(node.inputs):
            after_weights.add(place)
        if place in weighted and (on_input or node.inputs[0] in after_weights):
            sender = node.inputs[0]
            while _only_rearranges(graph, graph.nodes[sender]):
                sender = graph.nodes[sender].inputs[0]
            senders[place] = sender
    return senders


def _only_rearranges(graph: Graph, node: Node) -> bool:
    """Whether neurons are better off before this node, where they are fewer or have channels."""
    if node.kind == "pad":
        return graph.nodes[node.inputs[1]].options.get("value") == 0
    if node.kind != "reshape":
        return False
    before = graph.nodes[node.inputs[0]].shape
    flattens_a_map = len(before) == 3 and len(node.shape) == 1
    return flattens_a_map or before[-1:] == node.shape[-1:]
