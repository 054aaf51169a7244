/** What a step's time goes on, in order. */
export const STAGES = ["waiting", "pulling", "starting", "running"] as const;

export type Stage = (typeof STAGES)[number];

/** In milliseconds from the start of the Run. */
export interface Span {
  stage: Stage;
  from: number;
  to: number;
}

export function timeIn(stage: Stage, spans: readonly Span[]): number {
  return spans.reduce((sum, span) => sum + (span.stage === stage ? span.to - span.from : 0), 0);
}
