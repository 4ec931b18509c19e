# Why some printed results differ from their recalculation, or cannot be checked. The ledger's checks refer to
# these entries by key. An entry only describes: a result's status comes from comparing numbers.
#
# title       The short name that the ledger's column `cause` shows.
# kind        typing-slip, different-calculation, another-model or unknown. Left out where nothing is amiss.
# note        What happened, in plain text.
# effect      What it means for the source's conclusions.
# copy_alone  True where a misreading in our copy of the text could account for the difference.

unknown:
  title: No cause found
  kind: unknown
  note: The method as described gives another value.
  effect: Not assessed.
rounding:
  title: Rounding along the way
  note: >-
    The last printed digit follows once an intermediate result is rounded, or once the final result is cut off
    instead of rounded.

# Calculations that differ from their description

partners:
  title: Records lost in the simulation
  kind: different-calculation
  note: >-
    In the process described, a destroyed key turns one linked person into two unlinked records. The printed
    values follow, within Monte Carlo error in all ten scenarios, if only the record with the destroyed key is
    kept and the person's other records drop out. That hides much of the effect of errors in a large register.
  effect: As described, the simulation does not show that errors do most harm in a small register.
miscopied:
  title: 1,647 for 1,047
  kind: different-calculation
  note: >-
    Thesis Tables 3.2 and 3.8 have 1,047 Afghans, Iraqis and Iranians in the PR and the CSR but not the ER.
    Section 3.3.3 has 1,647, and the printed values follow from that number.
  effect: One estimate changes. The group remains the more robust of the two.
moved:
  title: Links taken from another cell
  kind: different-calculation
  note: >-
    The printed values follow to the last digit if all new links to the PR are subtracted from the people in the
    PR alone, including those that should come from the people in both the PR and the ER. The recomputed values
    keep the ER's size fixed.
  effect: None. The differences are small beside those that the table sets out to show.
not-added:
  title: Links to the ER not added
  kind: different-calculation
  note: >-
    The printed values follow to the last digit if the 7 people in the ER and the CSR alone are increased by the
    ER's share of the new links (0.1 to 0.9) in place of their number. The table also inherits the count of 1,647
    and the subtraction of thesis Table 3.13.
  effect: The numbers missed change greatly. The group's population remains the more robust of the two.
observed:
  title: A few too many observed
  kind: different-calculation
  note: >-
    The populations in the upper half of the conference paper's Table 3 exceed the 27,594 people observed plus its
    own numbers missed by 8 or 9. Thesis Table 2.5 has the right sums.
  effect: None.

# Another model

no-association:
  title: A smaller model on the slides
  kind: another-model
  note: >-
    The slides show a model with an association between the two covariates. Their fitted counts are a valid fit of
    the model without it.
  effect: None. Both models give 34 people in this invented example.

# Typing slips

point:
  title: A point for a comma
  kind: typing-slip
  note: >-
    Two entries have a decimal point in place of the thousands separator, as they do in the journal article. Their
    digits are right.
  effect: None.
polish-by-sex:
  title: 144,548 for 114,548
  kind: typing-slip
  note: The text has this number, as does the journal article. Thesis Table 2.5 has the right one.
  effect: None.
suspects-total:
  title: 1,675 for 1,676
  kind: typing-slip
  note: The total of the suspects is one short of the sum of its two cells, in two tables and in the text.
  effect: None.
truly-missed:
  title: 296,336 for 236,336
  kind: typing-slip
  note: The other entries of the same scenario give the second number.
  effect: None.
  copy_alone: true
population-at-beta:
  title: 71,208 for 71,108
  kind: typing-slip
  note: The number missed that is printed above it gives the second number.
  effect: None.
  copy_alone: true
two-register-percentage:
  title: The two-register percentage
  kind: typing-slip
  note: >-
    The text quotes the overestimate of thesis Table 3.12, for two registers. Its own totals, and thesis Table
    3.16, give the recomputed one.
  effect: None.
old-totals:
  title: Table 4.1 keeps the totals of Table 5.1
  kind: typing-slip
  note: Its cell for the CSR alone is reduced from 5,087 to 3,561, but two totals still count all 5,087.
  effect: None.
row-total:
  title: A row total for a cell
  kind: typing-slip
  note: Section 4.2 quotes everyone in the PR but not the ER, where it means the people in the PR alone.
  effect: None.
scenario-sum:
  title: 152 for 162
  kind: typing-slip
  note: Section 4.6 adds 33 thousand to 129 thousand.
  effect: None. Either sum lies below the range that the thesis expects.
  copy_alone: true

# Differences that no calculation of ours explains

benchmark:
  title: 157 for 175
  kind: unknown
  note: >-
    Section 4.6 recalls the expected range of section 4.3 with another lower end. It looks like two exchanged
    digits, but no calculation can show that.
  effect: None. The sentence's conclusion, that 172 thousand lies outside the range, is right for 175.
  copy_alone: true
harmonised:
  title: Bakker's estimate as usual residents
  kind: unknown
  note: >-
    The shares that section 4.3 states give 144 thousand. Taking off 30% of the overcount of 31 thousand gives the
    printed 135. The text has no such step; Table 4.2 may, in a part illegible in our copy.
  effect: None that we can see.
  copy_alone: true
everyone:
  title: The total of section 4.7
  kind: unknown
  note: The register's 16,638 thousand and 212 thousand make 16,850 thousand.
  effect: None.
  copy_alone: true
gap-totals:
  title: The totals of Table 5.2
  kind: unknown
  note: >-
    Each scenario's printed total differs from the sum of the seven groups by less than a hundred people, and the
    text has a third figure for 31 days. A group left out of the table could explain totals that are too high, but
    that for one day is too low.
  effect: None. The thesis goes on with 33 thousand.
  copy_alone: true
low-coverage:
  title: The ONS estimates at 70% census coverage
  kind: unknown
  note: >-
    The paper lets census probabilities vary between people without saying how; ours are equal. That may account
    for the first of the two numbers but not for the second. Inflating the third list from 90% to 102% of the
    population multiplies the estimate by the square root of 102/90 whatever the census does, and the printed pair
    has a slightly smaller ratio.
  effect: None.
  copy_alone: true
small-bootstrap:
  title: The slides' interval
  kind: unknown
  note: >-
    The slides do not say which bootstrap they used, or how many replicates. With 27 people the limits depend much
    on such choices. The recomputed ones are percentiles of the thesis's parametric bootstrap, under the model that
    gives the slides' fitted counts.
  effect: None.
  copy_alone: true

# Results that rest on records that are not public

records:
  title: Confidential records
  note: This needs the records by nationality, age, sex and residence.
polish-suspects:
  title: Polish people in the CSR alone
  note: >-
    Their split by residence needs the records by age and sex. The printed 655 and 376 add up to 1,031, not to the
    1,043 people of Table 4.3. The synthetic people take their ages and sexes from Table 4.4, so their likeness to
    it is no independent evidence.
asymmetric:
  title: The interval of scenario 1c
  note: >-
    This needs the confidential records. The printed 57 to 151 is not centred on 88, as an interval from the
    variance of equation 5.5 would be, and as that of scenario 2a is on 185.
raw-registers:
  title: Linkage and job spells need the registers
  note: >-
    These figures come from Statistics Netherlands' confidential records of people and jobs. The synthetic extracts
    have invented errors and jobs. Their usual residents at 31 days follow Table 5.2 by design.
covariates:
  title: Unpublished covariates
  note: >-
    The conference paper's Polish estimates are conditional on sex, age and area, and that table is not published.
