// A feeder document as a tree.

/** Nodes by name, parents first. */
export function buildTree(feeder) {
  const touching = new Map();
  for (const line of feeder.lines) {
    const name = line.id ?? `${line.from_node}-${line.to_node}`;
    for (const [here, there] of [
      [line.from_node, line.to_node],
      [line.to_node, line.from_node],
    ]) {
      if (!touching.has(here)) touching.set(here, []);
      touching.get(here).push([there, name]);
    }
  }
  const newNode = (name, parent) => ({
    name,
    parent,
    children: [],
    lines: [],
    connections: [],
    downstream: [],
  });
  const nodes = new Map([[feeder.source.node, newNode(feeder.source.node, null)]]);
  for (const node of nodes.values()) {
    for (const [name, line] of touching.get(node.name) ?? []) {
      if (!nodes.has(name)) node.children.push(nodes.set(name, newNode(name, node)).get(name));
      if (nodes.get(name).parent === node) nodes.get(name).lines.push(line);
    }
  }
  for (const connection of feeder.connections)
    nodes.get(connection.node)?.connections.push(connection);
  for (const link of feeder.downstream ?? []) nodes.get(link.node)?.downstream.push(link.feeder);
  return nodes;
}
