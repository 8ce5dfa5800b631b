// The peers of earlier scenes. A crawl may miss a healthy peer, as when the map's own has just
// restarted. And the overlay keeps no record of most peers on the far side of a partition.

import { keyOf } from "./labels.js";

const GRACE_CRAWLS = 2;
const GRACE_PERIODS = 5;

const clock = () => performance.now() / 1000;

export class Memory {
  #entries = new Map();
  #cluster;

  /** Whether the scene has nothing in common with the earlier ones, which are then forgotten. */
  beginsAfresh(scene) {
    const cluster = JSON.stringify([scene.cluster, scene.space]);
    const isKnown = (peer) => this.#entries.has(keyOf(peer));
    const isNew = cluster !== this.#cluster || !scene.peers.some(isKnown);
    if (isNew) this.#entries.clear();
    this.#cluster = cluster;
    return isNew;
  }

  /** Those that are missing: as they last were, and after a while as lost, unless they left. */
  recall(scene, found) {
    const now = clock();
    for (const peer of found) this.#note(peer, now);
    const keys = new Set(found.map((peer) => peer.key));
    const missing = [...this.#entries.values()].filter(({ peer }) => !keys.has(peer.key));
    const departures = new Map(scene.left.map((peer) => [keyOf(peer), now - peer.seconds]));
    const recalled = [];
    for (const entry of missing) {
      const { peer, seenAt } = entry;
      entry.misses += 1;
      entry.missedAt ??= now;
      const isSure = entry.misses >= GRACE_CRAWLS;
      const isOverdue = isSure && now - entry.missedAt > GRACE_PERIODS * scene.period;
      // A peer that moves also leaves each time that it takes a new anchor.
      const mayHaveLeft = scene.slack ? isOverdue : isSure;
      const hasLeft =
        mayHaveLeft && departures.get(peer.key) > seenAt - GRACE_PERIODS * scene.period;
      const { cell, left, right, quad, ...known } = peer;
      if (hasLeft || found.some((other) => replaces(other, peer, scene))) {
        this.#entries.delete(peer.key);
      } else if (isOverdue || peer.state === "lost") recalled.push(asLost(known, now - seenAt));
      else recalled.push({ ...known, isRecalled: true });
    }
    return recalled;
  }

  #note(peer, now) {
    const old = this.#entries.get(peer.key);
    if (old && !peer.cell) {
      // The overlay knows a peer that is gone only by its anchor, and may not know its services.
      const { position, tags, instances } = old.peer;
      const offered = peer.instances?.length ? peer.instances : instances;
      Object.assign(peer, { position, tags: peer.tags ?? tags });
      peer.instances = offered.map((each) => ({ ...each, state: peer.state, reason: null }));
    }
    this.#entries.set(peer.key, { peer, seenAt: now - (peer.seconds ?? 0), misses: 0 });
  }
}

/** Another peer has its address, or it has come back at another. */
function replaces(other, peer, { slack }) {
  const isThere = slack || `${other.position}` === `${peer.position}`;
  return other.cell && (other.address === peer.address || (other.name === peer.name && isThere));
}

function asLost(peer, seconds) {
  const instances = peer.instances.map((each) => ({ ...each, state: "lost", reason: null }));
  return { ...peer, state: "lost", seconds, instances, problem: null, gpsd: null };
}
