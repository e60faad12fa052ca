// A feeder's tree, and a place for each node on a grid of columns and rows.

/** Nodes by name, parents first. */
export function buildTree(feeder) {
  const touching = new Map();
  for (const line of feeder.lines) {
    const name = line.id ?? `${line.from_node}-${line.to_node}`;
    for (const [here, there] of [[line.from_node, line.to_node], [line.to_node, line.from_node]]) {
      if (!touching.has(here)) touching.set(here, []);
      touching.get(here).push([there, name]);
    }
  }
  const newNode = (name, parent) => ({ name, parent, children: [], lines: [], connections: [] });
  const nodes = new Map([[feeder.source.node, newNode(feeder.source.node, null)]]);
  for (const node of nodes.values()) {
    for (const [name, line] of touching.get(node.name) ?? []) {
      if (!nodes.has(name)) node.children.push(nodes.set(name, newNode(name, node)).get(name));
      if (nodes.get(name).parent === node) nodes.get(name).lines.push(line);
    }
  }
  for (const connection of feeder.connections) nodes.get(connection.node)?.connections.push(connection);
  return nodes;
}

/**
 * Gives each node a `column` and a `row`, and returns the grid's size. The longest path runs
 * straight; each branch gets the nearest row where it crosses nothing.
 */
export function layOut(nodes) {
  const all = [...nodes.values()];
  assignColumns(all);
  const [source] = all;
  const columns = source.reach + 1;
  const trunk = chainFrom(source, 0);
  // For each side of the trunk, the outermost row that is taken in each column.
  const skylines = new Map([1, -1].map((side) => [side, new Array(columns).fill(0)]));
  for (const branch of branchesOff(trunk).reverse()) {
    const taken = (side) => highest(skylines.get(side), branch);
    const side = taken(1) <= taken(-1) ? 1 : -1;
    placeBranch(branch, side, skylines.get(side));
  }
  const [below, above] = [1, -1].map((side) => skylines.get(side).reduce((a, b) => Math.max(a, b)));
  for (const node of all) node.row += above;
  return { columns, rows: above + below + 1 };
}

/** Only junctions, ends and customers take a column; the nodes between share what is left. */
function assignColumns(all) {
  const few = all.length <= 40;
  for (const node of all) {
    node.major = few || !node.parent || node.children.length !== 1 || node.connections.length > 0;
    node.from = node.parent?.major ? node.parent : node.parent?.from;
    node.step = node.parent?.major ? 1 : node.parent?.step + 1;
    if (node.major) node.column = node.from ? node.from.column + 1 : 0;
  }
  for (const node of all.toReversed()) {
    node.children.sort((a, b) => b.reach - a.reach || a.name.localeCompare(b.name));
    node.reach = node.children[0]?.reach ?? node.column;
    node.steps = node.major ? node.step : node.children[0].steps;
    if (!node.major) node.column = node.from.column + node.step / node.steps;
  }
}

function chainFrom(first, row) {
  const chain = [];
  for (let node = first; node; node = node.children[0]) chain.push(Object.assign(node, { row }));
  return chain;
}

/** To be placed from the last to the first: the farthest, and of siblings the shortest. */
function branchesOff(chain) {
  return chain.flatMap((node) => node.children.slice(1));
}

function highest(skyline, branch) {
  return skyline.slice(branch.parent.column, branch.reach + 1).reduce((a, b) => Math.max(a, b));
}

function placeBranch(first, side, skyline) {
  for (const waiting = [first]; waiting.length; ) {
    const branch = waiting.pop();
    const distance = highest(skyline, branch) + 1;
    skyline.fill(distance, branch.parent.column, branch.reach + 1);
    for (const next of branchesOff(chainFrom(branch, side * distance))) waiting.push(next);
  }
}
