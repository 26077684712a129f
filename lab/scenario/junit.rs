//! JUnit XML: one test case for each scenario.

use super::runner::Outcome;
use crate::base::error::Exit;
use crate::base::show::markup;

/// An expectation that failed is a `failure`; whatever kept a scenario from its end is an `error`.
fn element(outcome: &Outcome) -> Option<&'static str> {
    outcome.error.as_ref().map(|error| {
        if matches!(error.exit, Exit::Violation | Exit::NoDecision) { "failure" } else { "error" }
    })
}

pub(crate) fn render(outcomes: &[(String, Outcome)]) -> String {
    let count =
        |name: &str| outcomes.iter().filter(|(_, outcome)| element(outcome) == Some(name)).count();
    let time: f64 = outcomes.iter().map(|(_, outcome)| outcome.took.as_secs_f64()).sum();
    let totals = format!(
        r#"name="paxlab" tests="{}" failures="{}" errors="{}" time="{time:.3}""#,
        outcomes.len(),
        count("failure"),
        count("error")
    );
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n  <testsuite {totals}>\n"
    );
    for (name, outcome) in outcomes {
        xml += &format!(
            "    <testcase classname=\"paxlab\" name=\"{}\" time=\"{:.3}\">\n",
            markup(name),
            outcome.took.as_secs_f64()
        );
        if let (Some(element), Some(error)) = (element(outcome), &outcome.error) {
            let headline = markup(error.message.lines().next().unwrap_or_default());
            xml += &format!(
                "      <{element} message=\"{headline}\">{}</{element}>\n",
                markup(&error.message)
            );
        }
        let steps =
            outcome.transcript.iter().map(|(line, printed)| format!("$ {line}\n{printed}\n"));
        let verdict = outcome.verdict.iter().map(|verdict| format!("{verdict}\n"));
        let folder =
            outcome.run.iter().map(|run| format!("run folder: {}\n", run.folder.display()));
        xml += &format!(
            "      <system-out>{}</system-out>\n    </testcase>\n",
            markup(&steps.chain(verdict).chain(folder).collect::<String>())
        );
    }
    xml + "  </testsuite>\n</testsuites>\n"
}
