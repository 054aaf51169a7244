// The models behind `graph`: a pipeline's steps and their dependencies, and a Run's timeline.

import { inOrder } from "../../../system/ordering.ts";
import { type Phase, phaseOfAll } from "../../objects/task/status.ts";
import { Multimap } from "../../../system/multimap.ts";

export interface Arrow {
  from: string;
  /** Absent for the usual condition, success. */
  when?: string;
}

export interface Vertex {
  id: string;
  label: string;
  /** What sets it apart, such as `3 copies` or `approval`. */
  note?: string;
  phase?: Phase;
  /** The Task, where it stands for exactly one. */
  task?: string;
  after: Arrow[];
}

export interface Graph {
  title: string;
  /** Each comes after all that it depends on. */
  vertices: Vertex[];
}

export function dependantsIn(vertices: readonly Vertex[]): Multimap<string, string> {
  const dependants = new Multimap<string, string>();
  for (const { id, after } of vertices) for (const { from } of after) dependants.add(from, id);
  return dependants;
}

/** In the order given, except that each is moved behind what it depends on. */
export function ordered(vertices: readonly Vertex[]): Vertex[] {
  const byId = new Map(vertices.map((vertex) => [vertex.id, vertex]));
  return inOrder(vertices, ({ after }) => after.flatMap(({ from }) => byId.get(from) ?? []));
}

const MAX_SIDE_BY_SIDE = 8;

/** Draws each wide row of steps that have the same arrows in and out as one vertex. */
export function folded({ title, vertices }: Graph): Graph {
  const dependants = dependantsIn(vertices);
  const peers = new Multimap<string, Vertex>();
  for (const vertex of vertices) {
    peers.add(JSON.stringify([vertex.after, Array.from(dependants.get(vertex.id))]), vertex);
  }

  const absorbed = new Set<string>();
  const standIns = new Map<string, Vertex>();
  for (const [, row] of peers.entries()) {
    const [first, ...rest] = row;
    if (first === undefined || row.size <= MAX_SIDE_BY_SIDE) continue;
    for (const { id } of rest) absorbed.add(id);
    standIns.set(first.id, {
      id: first.id,
      label: `${first.label} … ${rest.at(-1)?.label}`,
      note: `${row.size} steps`,
      phase: phaseOfAll(Array.from(row, ({ phase }) => phase)),
      after: first.after,
    });
  }
  return {
    title,
    vertices: vertices
      .filter(({ id }) => !absorbed.has(id))
      .map((vertex) => standIns.get(vertex.id) ?? vertex)
      .map((vertex) => ({
        ...vertex,
        after: vertex.after.filter(({ from }) => !absorbed.has(from)),
      })),
  };
}
