// A scene from the server, with its indices turned into references.

export function readScene(scene) {
  const cells = [{ low: scene.space.low, high: scene.space.high }];
  const cuts = scene.cuts.map(([number, axis, middle]) => {
    const parent = cells[number];
    const below = { parent, low: parent.low, high: parent.high.with(axis, middle) };
    const above = { parent, low: parent.low.with(axis, middle), high: parent.high };
    below.sibling = above;
    above.sibling = below;
    cells.push(below, above);
    return { axis, low: above.low, high: below.high };
  });
  const silent = scene.silent.map((peer) => ({ ...peer, state: "silent", quad: [] }));
  const everyone = [...scene.peers, ...silent];
  for (const peer of scene.peers) {
    peer.cell = cells[peer.cell];
    peer.left = everyone[peer.left];
    peer.right = everyone[peer.right];
    peer.quad = peer.quad.map((index) => everyone[index]);
  }
  const byAddress = new Map(everyone.map((peer) => [peer.address, peer]));
  // While a peer is at two anchors, edges round it are wrong, and nothing is amiss.
  const isChanging = !silent.length && scene.peers.some((peer) => peer.changing);
  return { ...scene, cuts, silent, everyone, byAddress, isChanging, via: everyone[scene.via] };
}

/** Q(v), largest area first. */
export function areasOf(peer) {
  const areas = [];
  for (let cell = peer.cell; cell?.parent; cell = cell.parent) areas.unshift(cell.sibling);
  return areas;
}
