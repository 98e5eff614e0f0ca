// Everything but data and answers goes to stderr.

export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code;
}

export function say(line: string): void {
  process.stderr.write(`${line}\n`);
}

/** One line, whatever it is given. */
export function complain(problem: unknown): void {
  const text = problem instanceof Error ? problem.message : String(problem);
  say(`xen-argo: ${text.trim().replace(/\s*\n\s*/g, ' ')}`);
}

/** Prints a command's findings, for programs or for people. */
export function answer(json: boolean | undefined, data: unknown, lines: string[]): void {
  process.stdout.write(`${json ? JSON.stringify(data, null, 2) : lines.join('\n')}\n`);
}

export function table(rows: string[][]): string[] {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]!.length));
  return rows.map((row) =>
    row
      .map((cell, i) => cell.padEnd(width(i)))
      .join('  ')
      .trimEnd(),
  );
}
