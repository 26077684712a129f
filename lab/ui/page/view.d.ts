// What the server says of a lab.

export interface LabNode {
  name: string;
  roles: string[];
  standby: boolean;
  state: "running" | "paused" | "killed" | "crashed";
  forwards: boolean;
  /** Whether it has a process that a fault can strike. */
  runs: boolean;
  /** How far right its role belongs. */
  rank: number;
  voting: boolean | null;
  note: string | null;
}

export interface Link {
  ends: [string, string];
  cut: boolean;
  faults: string[];
}

export interface Message {
  number: number;
  from: string;
  to: string;
  type: string;
  detail: string;
  sent_ms: number;
  at_ms: number;
  lost: string | null;
}

export interface Cell {
  text?: string;
  title?: string;
  rounds?: string;
}

export interface Tables {
  instances: number[];
  columns: { node: string; note: string; cells: (Cell | null)[] }[];
  stamps: string[];
}

export interface Step {
  line: string;
  state: "ahead" | "running" | "done" | "failed";
  output: string;
}

export interface Sample {
  per_second: number;
  latency_us: number | null;
}

export interface View {
  name: string;
  app: "echo" | "kv";
  leader: string | null;
  term: number | null;
  nodes: LabNode[];
  links: Link[];
  /** Simulated: those under way. Real: a sample of those since the last view. */
  messages: Message[];
  tables: Tables;
  samples: Sample[];
  steps: Step[];
  verdict?: { ok: boolean | null; text: string; age_s?: number };
  /** Only a simulated lab has one. */
  clock?: { now_ms: number; done: number; last: Message | null };
}

export type Move =
  | "forward"
  | "back"
  | "end"
  | { steps: number }
  | { time_ms: number }
  | { play: { elapsed_ms: number; hop_ms: number } };

export type Ask = { ask: "view" } | { ask: "command"; words: string[] } | { ask: "move"; to: Move };

export interface Point {
  x: number;
  y: number;
}
