"""The sections that stocks add to a report."""

import ssfilter.fisheries.assessment.assess
import ssfilter.fisheries.assessment.jitter
import ssfilter.fisheries.assessment.self_test
import ssfilter.fisheries.classical.cohort_analysis
import ssfilter.studies.bootstrap
import ssfilter.studies.influence
import ssfilter.studies.summaries  # noqa: F401
